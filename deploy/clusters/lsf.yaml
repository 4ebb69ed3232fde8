# Workers on LSF: chopnod survey frames -o skies --cluster lsf.yaml
version: 1
system: lsf
jobs: 8
cores: 4
memory: 16GiB
walltime: 04:00:00
driver_walltime: 24:00:00

# queue: normal
# account: my-project
