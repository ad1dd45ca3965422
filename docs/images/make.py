"""Draws the figures of the docs. Run it from anywhere: python docs/images/make.py"""

from pathlib import Path

import matplotlib.pyplot as plt

from symeif import examples, plot_eif, study


def save(ax, name):
    ax.figure.savefig(Path(__file__).with_name(f"{name}.png"), dpi=110, metadata={"Software": None})


def main():
    plt.switch_backend("agg")
    problem = examples.average_density()
    exact = study(*problem)
    save(exact.plot(), "study")
    _, (left, right) = plt.subplots(1, 2, figsize=(13, 4.4), layout="constrained")
    exact.plot("error", ax=left)
    save(study(*problem, bits=53).plot("error", ax=right), "float64")
    save(plot_eif(*problem), "eif")


if __name__ == "__main__":
    main()
