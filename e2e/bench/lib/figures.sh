# shellcheck shell=bash
# Figures are kept by row and column, one for each round, and printed as Markdown tables of their medians.

# record ROW COLUMN FIGURE
record() {
  [[ $3 =~ ^-?[0-9.e+-]+$ ]] || die "$1 of $2 has no figure"
  printf '%s\t%s\t%s\n' "$@" >>"$FIGURES"
  printf '  %s, %s: %s\n' "$1" "$2" "$(rounded "$3")" >&2
}

calculate() { awk "BEGIN {printf \"%.6f\\n\", $1}"; }
now() { echo "${EPOCHREALTIME/,/.}"; }

# seconds COMMAND...
seconds() {
  local began
  began=$(now)
  "$@" >/dev/null
  calculate "$(now) - $began"
}

all_rounds() { awk -F '\t' -v row="$1" -v column="$2" '$1 == row && $2 == column {print $3}' "$FIGURES" | sort -g; }

# median ROW COLUMN: nothing, if it was not measured.
median() { all_rounds "$@" | awk '{all[NR] = $1} END {if (NR) print (all[int((NR + 1) / 2)] + all[int(NR / 2) + 1]) / 2}'; }

# To three digits, or to a whole number.
rounded() { awk -v figure="$1" 'BEGIN {if (figure != "") printf(figure >= 99.95 ? "%.0f" : "%#.3g", figure)}'; }

cell() { rounded "$(median "$@")"; }

# The same, with the range of the rounds.
cell_and_range() {
  [[ $(median "$@") ]] || return 0
  echo "$(cell "$@") ($(rounded "$(all_rounds "$@" | head -n 1)") to $(rounded "$(all_rounds "$@" | tail -n 1)"))"
}

# ratio FORMAT FACTOR A B: nothing, if either is missing.
ratio() { awk -v format="$1" -v factor="$2" -v a="$3" -v b="$4" 'BEGIN {if (a != "" && b > 0) printf format, factor * a / b}'; }
times_as_much() { ratio %.2f 1 "$@"; }
percent() { ratio %.1f%% 100 "$@"; }

line() { printf '|' && printf ' %s |' "$@" && echo; }

# table TITLE HEADING...
table() {
  printf '\n%s\n\n' "$1"
  line "${@:2}"
  printf '|' && printf -- '---|%.0s' "${@:2}" && echo
}

describe_machine() {
  echo "$("$BINARY" --version) on $(nproc) cores of $(awk -F ': ' '/^model name/ {print $2; exit}' /proc/cpuinfo)," \
    "$(awk '/^MemTotal/ {printf "%.0f", $2 / 2^20}' /proc/meminfo) GiB, Linux $(uname -r | cut -d. -f1,2)," \
    "$(findmnt -no FSTYPE -T "$SCRATCH"). Each figure is the median of $ROUNDS rounds."
}

# plot NAME SCRIPT: draws the tab-separated data on stdin, a file that SCRIPT calls "data", into PLOTS/NAME.svg.
plot() {
  cat >"$SCRATCH/data"
  [[ ${PLOTS:-} ]] || return 0
  mkdir -p "$PLOTS"
  (cd "$SCRATCH" && gnuplot) >"$PLOTS/$1.svg" <<END
set terminal svg size 900,380 background "white" font "sans,12"
set datafile separator tab
set grid ytics
set border 3
set tics nomirror
set yrange [0:*]
$2
END
}
