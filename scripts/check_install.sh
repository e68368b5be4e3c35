#!/usr/bin/env bash
# Installs the package outside the checkout, from a git URL and then from a wheel. Each time it trains on a table and on
# text, predicts and exports. The two share one new environment, since installing torch takes most of the time.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH AUTOMODEL_DATA
unset PYTHONDONTWRITEBYTECODE # What is imported is then compiled once, and nothing else is.
export HF_HUB_OFFLINE=1

# What git would keep of the tree as it is now, so that nothing ignored or left from a build can help.
git init -q --bare "$work/source.git"
source_git() { git --git-dir="$work/source.git" --work-tree="$root" "$@"; }
source_git add -A
source_git -c user.name=check -c user.email=check@localhost -c commit.gpgsign=false commit -qm "The tree to install"
git clone -q "$work/source.git" "$work/source"

cd "$work"
"${PYTHON:-python3}" -m venv env
export PATH="$work/env/bin:$PATH"

python - <<'EOF'
import csv, random
random.seed(0)
with open("table.csv", "w", newline="") as table, open("reviews.csv", "w", newline="") as reviews:
    houses, texts = csv.writer(table), csv.writer(reviews)
    houses.writerow(["area", "town", "price"])
    texts.writerow(["review", "liked"])
    for _ in range(200):
        area, town, liked = random.uniform(30, 150), random.choice(["north", "south"]), random.choice(["no", "yes"])
        houses.writerow([area, town, 3 * area + 100 * (town == "south") + random.gauss(0, 10)])
        verdict = random.choice({"no": ["bad", "awful"], "yes": ["good", "great"]}[liked])
        rest = random.choices("we came back for lunch on a rainy day with two old friends".split(), k=8)
        texts.writerow([f"the meal was {verdict} and {' '.join(rest)}", liked])
EOF

# train RUN FIGURE LIMIT ARGUMENTS...: the run must have a report, and its test figure must be under the limit.
train() {
  automodel-train "output_dir=$1" imputation.cache_dir=cache "${@:4}"
  grep -q "<img" "$1/report.html"
  python -c "import json; figure = json.load(open('$1/metrics.json'))['$2']; assert figure < $3, figure"
}

# serve RUN ROWS FILE ARGUMENTS...: an export is written only if it predicts as the run does.
serve() {
  automodel-predict "run=$1" "input=$2" "output=$1.csv" "export=$3" "${@:4}"
  test "$(wc -l <"$1.csv")" -eq 201
  test -s "$3"
}

start_using() {
  mkdir "$work/$1" && cd "$work/$1"
  python -c "
import importlib.resources, sys
package = importlib.resources.files('automodel')
assert str(package).startswith(sys.prefix) and (package / 'py.typed').is_file()"
}

table=(experiment=table data.path=../table.csv data.target=price)
text=(experiment=text encoder=none data.path=../reviews.csv data.target=liked)

# Without any extra, which a .pt2 file does not need. The table gets a model from the user's own config and code.
pip install -q --no-compile "git+file://$work/source.git"
start_using git
mkdir -p conf/model
echo "_target_: own_models.network" >conf/model/own.yaml
printf 'from torch import nn\ndef network(input_shape, outputs): return nn.Linear(input_shape[0], outputs)\n' >own_models.py
train table test_rmse 40 "${table[@]}" model=own recipe.epochs=20 --config-dir conf
serve table ../table.csv table.pt2 model=own_models.network
train text test_error 0.1 "${text[@]}"
serve text ../reviews.csv text.pt2
echo "Installed from a git URL, it trains on a table and on text, and exports."

pip uninstall -q -y automodel-torch
pip wheel -q --no-deps --wheel-dir "$work/dist" "$work/source"
pip install -q --no-compile "$(echo "$work"/dist/*.whl)[export]"
start_using wheel
train digits test_error 0.1 recipe.epochs=5
train table test_rmse 40 "${table[@]}"
serve table ../table.csv table.onnx
train text test_error 0.1 "${text[@]}"
serve text ../reviews.csv text.onnx
echo "Installed from a wheel, it trains on images, on a table and on text, and exports."
