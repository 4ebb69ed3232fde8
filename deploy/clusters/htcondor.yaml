# Workers on HTCondor, in a pool with a shared disk: chopnod survey frames -o skies --cluster htcondor.yaml
# With `chopnod submit`, the driver stays on the machine that you submit from, in the local universe.
version: 1
system: htcondor
jobs: 32
cores: 1
memory: 4GiB
walltime: 04:00:00
driver_walltime: 24:00:00

directives:
  - should_transfer_files = NO

# account: my-group
