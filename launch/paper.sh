#!/usr/bin/env bash
# Runs every experiment of the paper, one after another, and collects RUNS/table.md. Run it again to
# resume. The datasets are DATA/voc, DATA/cityscapes and DATA/camvid. FLAGs go to every run, and
# ONLY, a regular expression, selects the runs to train by name. The table keeps the others.
#
#   [ONLY=camvid] launch/paper.sh DATA RUNS [FLAG...]
set -euo pipefail

data=${1:?usage: paper.sh DATA RUNS [FLAG...]}
runs=${2:?usage: paper.sh DATA RUNS [FLAG...]}
flags=("${@:3}")
python=${PYTHON:-python}
experiments=()

# NAME, the paper's mIoU, CONFIG, and then KEY=VALUE overrides. None has a space in it.
experiment() {
    experiments+=("$*")
}

# A row for each finished run in RUNS, whenever it was trained, with its last step's score: picking
# the best checkpoint would tune on the scored split.
write_table() {
    "$python" -m hyperseg_jax.main compare --checkpoint=last "--json=$runs/table.json" -- "$runs" |
        sed -n '/^Left out/p'
    PYTHONUTF8=1 "$python" -c '
import json, pathlib, sys
groups = json.loads(pathlib.Path(sys.argv[1]).read_bytes())["groups"]
runs = {pathlib.Path(run["workdir"]).name: run for group in groups for run in group["runs"]}
print("| run | mIoU | paper |\n| --- | --- | --- |")
for name, printed, *_ in map(str.split, sys.argv[2:]):
    if run := runs.get(name):
        mark = run["unlike_paper"] and " (**not comparable.** %s)" % run["unlike_paper"]
        print("| %s | %.1f | %s%s |" % (name, 100 * run["miou"], printed, mark))
' "$runs/table.json" "${experiments[@]}" >"$runs/.table.md"
    mv "$runs/.table.md" "$runs/table.md"
}

# cityscapes_m, camvid_s and camvid_l are wired as the paper describes. Its figures presumably came
# from the wiring of the authors' code, which the next three runs have.
experiment voc 80.6 voc
experiment cityscapes_m 76.2 cityscapes_m
experiment cityscapes_s 78.2 cityscapes_s
experiment camvid_s 78.4 camvid_s
experiment camvid_l 79.1 camvid_l

experiment cityscapes_m_release_wiring 76.2 cityscapes_m model.wiring=release
experiment camvid_s_release_wiring 78.4 camvid_s model.wiring=release
experiment camvid_l_release_wiring 79.1 camvid_l model.wiring=release

# torchvision's weights, which were the usual ones when the paper was written.
r18=train.pretrained=hf:timm/resnet18.tv_in1k r50=train.pretrained=hf:timm/resnet50.tv_in1k
experiment camvid_s_resnet18 77.0 camvid_s model.backbone=resnet18 "$r18"
experiment camvid_l_resnet18 77.1 camvid_l model.backbone=resnet18 "$r18"
experiment camvid_s_pspnet18 76.6 camvid_s model.backbone=pspnet18 "$r18"
experiment camvid_l_pspnet18 77.5 camvid_l model.backbone=pspnet18 "$r18"
experiment camvid_s_pspnet50 77.1 camvid_s model.backbone=pspnet50 "$r50"
experiment camvid_l_pspnet50 77.9 camvid_l model.backbone=pspnet50 "$r50"
experiment camvid_s_ordinary 77.3 camvid_s model.decoder=ordinary
experiment camvid_l_ordinary 78.4 camvid_l model.decoder=ordinary

experiment voc_grid_1 77.56 voc model.positional_encoding=false model.patch_grid=1 model.context=none
experiment voc_grid_4 78.92 voc model.positional_encoding=false model.patch_grid=4
experiment voc_grid_8 80.23 voc model.positional_encoding=false model.patch_grid=8
experiment voc_grid_16 80.33 voc model.positional_encoding=false

# HyperSeg-M with the input size and augmentation of HyperSeg-S. The groups run from m5 to m1.
large=("eval.size=768x1536" "augment.crop=768x768" "augment.scale=0.375,1.5" "augment.jitter=0.25")
large+=("model.skip_ratios=0.25,0.25,0.25,0.25,0.25") # As the paper's parameter counts imply.
experiment cityscapes_groups_1 77.1 cityscapes_m "${large[@]}" model.mapper_groups=8,4,4,2,1
experiment cityscapes_groups_2 77.5 cityscapes_m "${large[@]}" model.mapper_groups=16,8,8,4,2
experiment cityscapes_groups_4 78.0 cityscapes_m "${large[@]}" model.mapper_groups=32,16,16,8,4
experiment cityscapes_groups_8 77.8 cityscapes_m "${large[@]}" model.mapper_groups=64,32,32,16,8
experiment cityscapes_groups_16 77.2 cityscapes_m "${large[@]}" model.mapper_groups=128,64,64,32,16

for line in "${experiments[@]}"; do
    read -r -a words <<<"$line"
    name=${words[0]} config=${words[2]} overrides=("${words[@]:3}")
    [[ $name =~ ${ONLY:-.} ]] || continue
    "$python" -m hyperseg_jax.main train "--config=$config" "--data=$data/${config%_*}" \
        "--workdir=$runs/$name" "${overrides[@]/#/--config.}" "${flags[@]}"
    write_table
done
write_table # Also if ONLY has selected nothing.
cat "$runs/table.md"
