# Workers on Grid Engine: chopnod survey frames -o skies --cluster sge.yaml
version: 1
system: sge
jobs: 32
cores: 1
memory: 4GiB
walltime: 04:00:00
driver_walltime: 24:00:00

# We ask for `-l mem_free` for each core, and for `-pe smp` if there are several. If your site has other
# names for these, give its own, which replace ours.
# directives:
#   - -l h_vmem=8G
#   - -pe openmp 1

# queue: all.q
# account: my-project
