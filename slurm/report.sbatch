#!/bin/bash
# The report on a sweep; it needs no GPU. By hand:
#   sbatch --dependency=afterany:ARRAY_ID slurm/report.sbatch PYTHON SWEEP_FOLDER --output REPORT_FOLDER
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --time=00:20:00
#SBATCH --requeue
# `tokenbudget submit` puts its settings here.

set -u
python=$1
shift
exec "$python" -m tokenbudget report "$@"
