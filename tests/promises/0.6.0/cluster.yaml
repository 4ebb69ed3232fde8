version: 1
system: slurm
jobs: 3
cores: 4
memory: 16GiB
walltime: 04:00:00
queue: compute
directives: [--constraint=avx2]
prologue: [module load python]
driver_walltime: 24:00:00
