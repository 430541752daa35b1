"""An experiment as a config file: does a larger batch help, with the rate scaled to match?

for batch in 4 8; do for seed in 0 1 2; do
    hyperseg-jax train --config=examples/experiment.py:$batch --config.seed=$seed \
        --workdir=runs/batch-$batch-seed-$seed
done; done
hyperseg-jax compare runs/batch-*
"""

from hyperseg_jax.configs import demo
from ml_collections import ConfigDict


def get_config(batch_size: str = "8") -> ConfigDict:
    """`batch_size` is the text after the colon in --config."""
    config = demo.get_config()
    train = config.train
    train.batch_size = int(batch_size)
    # References are lazy: these follow --config.train.batch_size and --config.train.steps.
    train.learning_rate = train.get_ref("batch_size").to_float() * train.learning_rate / 8
    train.eval_every = train.get_ref("steps") // 2
    return config
