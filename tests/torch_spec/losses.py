"""The two losses. Label 255 is ignored."""

import torch
import torch.nn.functional as F


def cross_entropy(logits, labels):
    return F.cross_entropy(logits, labels, ignore_index=255)


def bootstrapped_cross_entropy(logits, labels, k=4096, threshold=0.3):
    losses = F.cross_entropy(logits, labels, ignore_index=255, reduction="none").flatten(1)
    means = []
    for loss in losses:
        hard = loss[loss > threshold]
        means.append((hard if len(hard) > k else loss.topk(k).values).mean())
    return torch.stack(means).mean()
