# Workers on PBS Professional or OpenPBS: chopnod survey frames -o skies --cluster pbs.yaml
version: 1
system: pbs
jobs: 8
cores: 4
memory: 16GiB
walltime: 04:00:00
driver_walltime: 24:00:00

# queue: workq
# account: my-project
