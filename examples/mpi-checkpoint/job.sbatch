#!/bin/bash
#SBATCH --nodes=3
#SBATCH --ntasks-per-node=1
#SBATCH --time=1:00:00
#
#   mpicc -O2 -o ring ring.c && mkdir -p checkpoints
#   sbatch job.sbatch /local/scratch 100000000000     # a directory on each host's own disk, and the last step
#
# Submit it again to carry on from where the time limit or scancel stopped it. If a stage-out failed, the next
# stage-in keeps the later checkpoints that it finds on the hosts as rank-N.fedfs-conflict-newer, and warns.

tree=/tmp/fed-$SLURM_JOB_ID

# Without exec, SIGTERM would end this script, and Slurm would then kill the rest before it has saved anything.
# "srun --mpi=list" shows which other kinds your MPI may need.
exec fedfs run --dir "$1" --mount "$tree" --stop-before 5m \
  --stage-in checkpoints:/checkpoints --stage-out /checkpoints:checkpoints \
  -- srun --mpi=pmix ./ring "$tree/checkpoints" "$2"
