#!/usr/bin/env bash
# Runs every experiment of the paper, one after another, and collects RUNS/table.md. Run it again to
# resume. The datasets are DATA/voc, DATA/cityscapes and DATA/camvid. FLAGs go to every run, and
# ONLY, a regular expression, selects runs by name.
#
#   [ONLY=camvid] launch/paper.sh DATA RUNS [FLAG...]
set -euo pipefail

data=${1:?usage: paper.sh DATA RUNS [FLAG...]}
runs=${2:?usage: paper.sh DATA RUNS [FLAG...]}
flags=("${@:3}")
python=${PYTHON:-python}
rows=()

# NAME, the paper's mIoU, CONFIG, and then KEY=VALUE overrides.
experiment() {
    local name=$1 printed=$2 config=$3 overrides=("${@:4}") miou
    [[ $name =~ ${ONLY:-.} ]] || return 0
    "$python" -m hyperseg_jax.main train "--config=$config" "--data=$data/${config%_*}" \
        "--workdir=$runs/$name" "${overrides[@]/#/--config.}" "${flags[@]}"
    # The last step's score: picking the best checkpoint would tune on the scored split.
    miou=$(tail -n 1 "$runs/$name/metrics.csv" | LC_ALL=C awk -F, '{ printf "%.1f", 100 * $5 }')
    if [[ -f $runs/$name/not-the-papers-data.txt ]]; then
        printed+=" (**not comparable.** $(<"$runs/$name/not-the-papers-data.txt"))"
    fi
    rows+=("| $name | $miou | $printed |")
    printf '%s\n' "| run | mIoU | paper |" "| --- | --- | --- |" "${rows[@]}" >"$runs/.table.md"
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

cat "$runs/table.md"
