#!/bin/sh
# Replays an input as a SLURM job array, with one shard in each job, and then merges the shards into OUT/merged.
#
#     deploy/slurm_array.sh SHARDS CORES OUT PATH... [flags of qstream replay]
#
# The nodes must share the input and OUT, and find `qstream` on the PATH. SLURM's own variables choose the rest, as in
# SBATCH_PARTITION=short SBATCH_TIMELIMIT=2:00:00. If a job fails or runs out of time, call this again once the others
# have ended: finished shards are kept, and the rest resume.
set -eu

if [ $# -lt 4 ]; then
    echo "usage: $0 SHARDS CORES OUT PATH... [flags of qstream replay]" >&2
    exit 2
fi
shards=$1 cores=$2 out=$3
shift 3
mkdir -p "$out/logs"

# The signal comes before the time limit, so that the shard can store what it has read.
array=$(sbatch --parsable --job-name=qstream-shard --array="1-$shards" --cpus-per-task="$cores" --signal=B:TERM@60 \
    --output="$out/logs/shard-%a.log" /dev/stdin "$shards" "$out" "$@" <<'END'
#!/bin/sh
shards=$1 out=$2
shift 2
exec qstream replay "$@" --shard "$SLURM_ARRAY_TASK_ID/$shards" --out "$out/shard-$SLURM_ARRAY_TASK_ID" \
    --workers "$SLURM_CPUS_PER_TASK" --no-dashboard
END
)
array=${array%%;*} # a cluster's name may follow

# It waits for any ending, since a shard with rejected events exits with 3. A shard that is not finished stops it.
merge=$(sbatch --parsable --job-name=qstream-merge --dependency="afterany:$array" \
    --output="$out/logs/merge.log" /dev/stdin "$shards" "$out" <<'END'
#!/bin/sh
shards=$1 out=$2
set --
for shard in $(seq "$shards"); do set -- "$@" "$out/shard-$shard"; done
exec qstream merge "$@" --out "$out/merged"
END
)
echo "Job $array replays $shards shards. Then job ${merge%%;*} merges them into $out/merged. The logs are in $out/logs."
