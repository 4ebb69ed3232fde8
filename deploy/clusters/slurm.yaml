# Workers on Slurm: chopnod submit --cluster slurm.yaml survey frames -o skies
version: 1
system: slurm
jobs: 8                # kept in the queue; one that ends is replaced
cores: 4               # of each job
memory: 16GiB          # of each job
walltime: 04:00:00     # workers retire shortly before it

# queue: compute
# account: my-project
# interface: ib0
# directives:
#   - --constraint=avx2
# prologue:
#   - module load python

# The job that `chopnod submit` sends should outlast the whole survey.
driver_walltime: 24:00:00
driver_memory: 4GiB
