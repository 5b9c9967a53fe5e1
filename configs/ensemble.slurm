#!/usr/bin/env bash
# sbatch configs/ensemble.slurm, from a clone with jrecon's environment active.
# The tasks find one another and share the samples. A requeued job goes on where it stopped.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --time=1:00:00
#SBATCH --requeue

srun --kill-on-bad-exit jrecon run configs/ensemble.toml --count 1000 --resume
