"""Train with differential privacy, and print the epsilon. It needs `pip install opacus`."""

from collections import defaultdict
from dataclasses import replace

from opacus import PrivacyEngine

from airfl.control import builtin_task, load_config, run

DELTA = 1e-5
engines = defaultdict(PrivacyEngine)  # Each device accounts for its own examples, over all rounds.


def train(model, loader, optimizer, loss, number):
    model, optimizer, loader = engines[number].make_private(
        module=model,
        optimizer=optimizer,
        data_loader=loader,
        noise_multiplier=1.0,
        max_grad_norm=1.0,
    )
    for images, labels in loader:
        optimizer.zero_grad()
        loss(model(images), labels).backward()
        optimizer.step()


changes = {"rounds": 4, "learning.batch_size": 100, "learning.learning_rate": 1.0}
config = load_config("demo", changes)
result = run(config, task=replace(builtin_task(config), train=train))
epsilon = max(engine.get_epsilon(DELTA) for engine in engines.values())
print(f"Accuracy {result.accuracy:.1%} at epsilon = {epsilon:.2f}, delta = {DELTA:g}")
