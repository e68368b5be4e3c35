#!/usr/bin/env bash
# Installs a wheel, and then a git URL, each into a fresh environment outside the checkout, and uses both commands.
# The first exports to ONNX, with that extra, and the second to a .pt2 file, which needs none.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH AUTOMODEL_DATA

# What git would keep of the tree as it is now, so that nothing ignored or left from a build can help.
git init -q --bare "$work/source.git"
source_git() { git --git-dir="$work/source.git" --work-tree="$root" "$@"; }
source_git add -A
source_git -c user.name=check -c user.email=check@localhost -c commit.gpgsign=false commit -qm "The tree to install"
git clone -q "$work/source.git" "$work/source"

use() {
  automodel-train recipe.epochs=5 output_dir=digits imputation.cache_dir=cache
  python -c "from sklearn.datasets import load_diabetes as d; d(as_frame=True).frame.to_csv('table.csv', index=False)"

  mkdir -p conf/model
  echo "_target_: own_models.network" >conf/model/own.yaml
  printf 'from torch import nn\ndef network(input_shape, outputs): return nn.Linear(input_shape[0], outputs)\n' >own_models.py
  automodel-train --config-dir conf experiment=table model=own data.path=table.csv data.target=target \
    recipe.epochs=5 output_dir=table imputation.cache_dir=cache
  automodel-predict run=table input=table.csv model=own_models.network "export=$1"
  test -s "$1"

  grep -q "<img" digits/report.html
  test "$(wc -l <predictions.csv)" -eq 443
  python -c "
import importlib.resources, json, sys
package = importlib.resources.files('automodel')
assert str(package).startswith(sys.prefix) and (package / 'py.typed').is_file()
assert json.load(open('digits/metrics.json'))['test_error'] < 0.1"
}

for kind in wheel git; do
  (
    mkdir "$work/$kind" && cd "$work/$kind"
    "${PYTHON:-python3}" -m venv env
    export PATH="$PWD/env/bin:$PATH"
    if [ "$kind" = wheel ]; then
      pip wheel -q --no-deps --wheel-dir dist "$work/source"
      pip install -q --no-compile "$(echo dist/*.whl)[export]"
      use model.onnx
    else
      pip install -q --no-compile "git+file://$work/source.git"
      use model.pt2
    fi
  )
  rm -rf "${work:?}/$kind"
  echo "Installed from a $kind source, both commands work."
done
