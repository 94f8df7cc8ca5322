# shellcheck shell=bash
# What is run on each mount. The functions take the system's name and the column of its figures.

SIZE_MIB=${SIZE_MIB:-1024}
SMALL_SECONDS=4
FILES=${FILES:-50000}
TOUCHES=20
FILE_WORKLOADS=$(realpath "${BASH_SOURCE[0]%/*}")/files.py

busy_seconds() { awk -v hertz="$(getconf CLK_TCK)" '$1 == "cpu" {printf "%.2f\n", ($2 + $3 + $4 + $7 + $8) / hertz}' /proc/stat; }

# received_bytes LINK [COMMAND...]: COMMAND enters the link's host.
received_bytes() { "${@:2}" ip -json -stats link show "$1" | jq '.[0].stats64.rx.bytes'; }

drop_page_cache() {
  sync
  echo 3 >/proc/sys/vm/drop_caches
}

# run_fio ARGUMENT...: prints the part of its report for what it did, reading or writing.
run_fio() {
  fio --name bench --directory mnt --fallocate none --refill_buffers --group_reporting \
    --output-format json --output fio.json "$@" >&2
  # Remarks may come before the report.
  sed -n '/^{/,$p' fio.json | jq -e '.jobs[0] | select(.error == 0) | [.read, .write] | max_by(.io_bytes)'
}

# bulk ROW COLUMN FIO_ARGUMENT...
bulk() {
  local busy report
  drop_page_cache
  busy=$(busy_seconds)
  report=$(run_fio --bs 1M "${@:3}")
  record "$1" "$2" "$(jq '.bw_bytes / 1e6' <<<"$report")"
  record "CPU for $1" "$2" "$(jq "($(busy_seconds) - $busy) * 1e9 / .io_bytes" <<<"$report")"
}

# small ROW COLUMN FIO_ARGUMENT...
small() {
  drop_page_cache
  record "$1" "$2" "$(run_fio --filename large --size "${SIZE_MIB}M" --bs 4k --runtime $SMALL_SECONDS "${@:3}" | jq .iops)"
}

workload_write() { bulk write "$2" --filename large --size "${SIZE_MIB}M" --rw write --end_fsync 1; }

workload_read() {
  remount "$1" &>>system.log
  bulk read "$2" --filename large --size "${SIZE_MIB}M" --rw read
}

workload_read-4k() {
  remount "$1" &>>system.log
  small read-4k "$2" --rw randread --direct 1 --numjobs 8
}

workload_read-4k-compressible() {
  local file=(--filename compressible --size $((SIZE_MIB / 2))M)
  quietly run_fio "${file[@]}" --bs 1M --rw write --end_fsync 1 --buffer_compress_percentage 50
  remount "$1" &>>system.log
  drop_page_cache
  record read-4k-compressible "$2" \
    "$(run_fio "${file[@]}" --bs 4k --runtime $SMALL_SECONDS --rw randread --direct 1 --numjobs 8 | jq .iops)"
}

# The readers come first in fio's report, and the writer has a group of its own.
workload_read-4k-beside-fsync() {
  remount "$1" &>>system.log
  drop_page_cache
  fio --directory mnt --filename large --size "${SIZE_MIB}M" --bs 4k --runtime $SMALL_SECONDS --fallocate none \
    --refill_buffers --group_reporting --output-format json --output fio.json \
    --name readers --rw randread --direct 1 --numjobs 8 --name writer --new_group --rw randwrite --fsync 1 --randseed 4 >&2
  record read-4k-beside-fsync "$2" "$(sed -n '/^{/,$p' fio.json | jq -e 'select(all(.jobs[]; .error == 0)) | .jobs[0].read.iops')"
}

# It records the traffic, and no speed.
workload_mapping() {
  local before
  remount "$1" &>>system.log
  drop_page_cache
  before=$(received_bytes lo)
  python3 "$FILE_WORKLOADS" touch mnt/large $TOUCHES
  # What is read ahead comes after the touch.
  sleep 1
  record "network for mapping" "$2" "$(calculate "($(received_bytes lo) - $before) / 1024 / $TOUCHES")"
}

workload_read-files() {
  tar -xf "$INPUTS/samples.tar" -C mnt --no-same-owner
  sync mnt
  remount "$1" &>>system.log
  drop_page_cache
  record read-files "$2" "$(python3 "$FILE_WORKLOADS" read mnt/samples "$FILES")"
}

remove_samples() { rm -r mnt/samples && sync mnt; }

workload_remove-files() {
  local took
  took=$(seconds remove_samples)
  record remove-files "$2" "$(calculate "$FILES / $took")"
}

workload_write-4k-fsync() { small write-4k-fsync "$2" --rw randwrite --fsync 1; }

# Other seeds, or it would write the bytes of `write` again, and we would not store them.
workload_eight-writers() {
  local part=$((SIZE_MIB / 8))M
  bulk eight-writers "$2" --filename shared --numjobs 8 --size $part --offset_increment $part --rw write --end_fsync 1 \
    --randseed 8
}

# The kernel does not pass syncfs on to FUSE. Syncing the directory waits for all that we have pipelined.
untar() { tar -xf "$INPUTS/headers.tar" -C mnt --no-same-owner && sync -f mnt && sync mnt; }

workload_untar() {
  local took
  took=$(seconds untar)
  record untar "$2" "$(calculate "$(tar -tf "$INPUTS/headers.tar" | wc -l) / $took")"
}

save() { dd if="$INPUTS/$1" of="mnt/$1" bs=1M conv=fsync status=none; }

workload_checkpoint() {
  local before took
  save first
  drop_page_cache
  before=$(received_bytes lo)
  took=$(seconds save second)
  record checkpoint "$2" "$(calculate "$SIZE_MIB * 2^20 / 1e6 / $took")"
  record "network for checkpoint" "$2" "$(calculate "($(received_bytes lo) - $before) / 1e6")"
  cmp -n $((16 << 20)) "$INPUTS/second" mnt/second
}

# They are in memory, so that reading them costs every system the same.
make_inputs() {
  local place changed=$((SIZE_MIB * 2 ** 20 / 100 / 10))
  tar -cf "$INPUTS/headers.tar" -C /usr/include linux c++
  python3 "$FILE_WORKLOADS" pack "$INPUTS/samples.tar" "$FILES"
  head -c "${SIZE_MIB}M" /dev/urandom >"$INPUTS/first"
  cp "$INPUTS/first" "$INPUTS/second"
  for place in {0..9}; do
    head -c $changed /dev/urandom |
      dd of="$INPUTS/second" bs=64k seek=$((place * changed * 100 + 12345)) oflag=seek_bytes conv=notrunc status=none
  done
}
