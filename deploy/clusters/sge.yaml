# Workers on Grid Engine: chopnod survey frames -o skies --cluster sge.yaml
version: 1
system: sge
jobs: 32
cores: 1
memory: 4GiB
walltime: 04:00:00
driver_walltime: 24:00:00

# Each site has its own names for memory and cores, so they are asked for here, to match the above.
directives:
  - -S /bin/bash
  - -l h_vmem=4G

# queue: all.q
# account: my-project
