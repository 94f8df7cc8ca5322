# shellcheck shell=bash
# What one operation costs the whole machine. Unlike speeds, these counts hardly depend on the machine.

LEDGER_COLUMNS=("A second" "CPU, µs" "System calls" "Context switches" "RPCs" "Disk requests")

# The calls that the servers have answered, each call on a multiplexed stream included.
served_calls() {
  local address
  for address in "${METRICS[@]}"; do curl --silent --fail --noproxy '*' "http://$address/metrics"; done |
    awk '/^blobweave_call_duration_seconds_count/ {calls += $NF} END {print calls + 0}'
}

# The reads, writes and flushes of the disk that the benchmark is on.
disk_requests() { awk '{print $1 + $5 + $16}' "/sys/dev/block/$(findmnt -nro MAJ:MIN -T "$SCRATCH")/stat"; }

context_switches() { awk '$1 == "ctxt" {print $2}' /proc/stat; }

totals() { echo "$(busy_seconds) $(context_switches) $(disk_requests)"; }

# record_ledger ROW COLUMN COMMAND...: COMMAND prints how many operations it has made, and how many a second.
record_ledger() {
  local before after calls counter outcome count index figures
  mountpoint --quiet /sys/kernel/tracing || mount -t tracefs none /sys/kernel/tracing
  calls=$(served_calls)
  rm -f counting
  perf stat --all-cpus --event raw_syscalls:sys_enter --field-separator , --output system-calls \
    sh -c 'echo $$ >counting; exec sleep 1200' 2>>perf.log &
  counter=$!
  await test -s counting
  read -ra before <<<"$(totals)"
  outcome=$("${@:3}")
  read -ra after <<<"$(totals)"
  kill "$(<counting)"
  wait "$counter" || true
  count=${outcome% *}
  figures=("${outcome#* }" "(${after[0]} - ${before[0]}) * 1e6 / $count"
    "$(awk -F , '/raw_syscalls/ {print $1}' system-calls) / $count" "(${after[1]} - ${before[1]}) / $count"
    "($(served_calls) - $calls) / $count" "(${after[2]} - ${before[2]}) / $count")
  for index in "${!figures[@]}"; do record "$1: ${LEDGER_COLUMNS[index]}" "$2" "$(calculate "${figures[index]}")"; done
}

# ledger_cells ROW COLUMN COLUMN_IN_BRACKETS
ledger_cells() {
  local name
  for name in "${LEDGER_COLUMNS[@]}"; do printf '%s (%s) | ' "$(cell "$1: $name" "$2")" "$(cell "$1: $name" "$3")"; done |
    sed 's/ | $//'
}
