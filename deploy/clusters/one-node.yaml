# Workers on the Slurm that ../one-node-slurm starts. Nothing listens beyond loopback.
version: 1
system: slurm
jobs: 2
cores: 1
memory: 2GiB
walltime: 00:30:00
host: 127.0.0.1
driver_memory: 2GiB
