"""train.py DATASET CHECKPOINTS LAST_PASS

Stands in for a real trainer: it fits y = weight * x to the "x y" lines of the files in DATASET, saves a checkpoint after
each pass over them, and resumes from that. It knows nothing of FedFS.
"""

import json
import os
import random
import sys
from pathlib import Path

LEARNING_RATE = 1e-5


def save(model, path):
    """The rename leaves the old checkpoint or the new one, never half of either."""
    draft = path.with_suffix(".draft")
    with open(draft, "w") as file:
        print(json.dumps(model), file=file, flush=True)
        os.fsync(file.fileno())
    draft.rename(path)


def train_on(shard, model):
    for line in shard.read_text().splitlines():
        x, y = map(float, line.split())
        model["weight"] += LEARNING_RATE * (y - model["weight"] * x) * x


def main(dataset, checkpoints, last_pass):
    shards = list(Path(dataset).iterdir())
    os.makedirs(checkpoints, exist_ok=True)
    path = Path(checkpoints, "model.json")
    model = json.loads(path.read_text()) if path.exists() else {"passes": 0, "weight": 0}
    print(f"Starting after pass {model['passes']}, with {len(shards)} shards.")
    while model["passes"] < int(last_pass):
        random.shuffle(shards)
        for shard in shards:
            train_on(shard, model)
        model["passes"] += 1
        save(model, path)
    print(f"Saved pass {model['passes']}: the weight is {model['weight']:.2f}.")


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
