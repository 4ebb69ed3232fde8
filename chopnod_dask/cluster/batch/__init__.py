"""Jobs on Slurm, PBS, SGE, LSF and HTCondor: describing, writing, submitting and replacing them."""
