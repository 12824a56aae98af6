#!/bin/sh
# Fills a new folder with the template, eight members, and a true run with its observations.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
case=${1:?name a new folder, as in: prepare.sh CASE [SEED]}
seed=${2:-0}
command -v veros >/dev/null || { echo "veros is not on PATH. Run: pip install veros" >&2; exit 2; }
mkdir "$case"
cd "$case"
cp "$here/config.toml" .
veros copy-setup acc --to template
mkdir members truth

run() {
    (cd truth && veros run ../template/acc.py -v error "$@" && rm acc.*.nc)
}

# A spin-up of 6 days from rest. Then 9 days of the truth, with a restart file every 3.
run -s runlen 518400 -s restart_output_filename ../template/start.h5
python "$here/twin.py" perturb "$seed"
run -s runlen 777600 -s restart_input_filename 0.h5 \
    -s restart_frequency 259200 -s restart_output_filename '{itt}.h5'
python "$here/twin.py" observe "$seed" >profiles.csv
