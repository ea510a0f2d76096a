"""Runs the tutorial's code and saves the pictures that it draws."""

import pathlib
import re

import matplotlib.pyplot as plt

DOCS = pathlib.Path(__file__).parents[1] / "docs"

exec("\n".join(re.findall(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL)), {})
for number in plt.get_fignums():
    plt.figure(number).savefig(DOCS / "pictures" / f"tutorial_{number}.png", dpi=90, bbox_inches="tight")
