"""Draw the best subsets of the Hitters data, as the manual shows them.

Usage: python examples/hitters.py Hitters.csv docs/figures/subsets.png
"""

import sys

import pandas as pd

import poafd

if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    data = pd.read_csv(sys.argv[1], index_col=0)
    sets = poafd.best_subsets(
        data.drop(columns="Salary"), data["Salary"], intercept=True, missing="drop"
    )
    sets.plot()[0].figure.savefig(sys.argv[2], dpi=100)
