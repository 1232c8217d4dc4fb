"""Tables 3, 6 and 7 of Yang, Sun, Wan and Gao (2023), beside the paper's values.

python experiments/papers/paper_tables.py --samples 2000
"""

import argparse
from pathlib import Path

import slopejax as sj

CONFIGS = Path(__file__).parents[2] / "configs"
# For windows 1 to 6, then the whole grid.
MEAN_F = {
    "undrained": (1.2512, 1.2495, 1.2491, 1.2488, 1.2487, 1.2486, 1.2482),
    "c_phi": (1.1934, 1.1929, 1.1926, 1.1925, 1.1925, 1.1925, 1.1924),
}
PF = {
    "undrained": (0.0894, 0.0907, 0.0912, 0.0914, 0.0914, 0.0915, 0.0917),
    "c_phi": (0.0195, 0.0197, 0.0200, 0.0201, 0.0201, 0.0201, 0.0201),
}
HOURS = {
    "undrained": (0.54, 0.97, 2.08, 4.09, 7.23, 11.67, 25.29),
    "c_phi": (0.52, 0.96, 2.09, 4.16, 7.36, 12.09, 24.31),
}
GRIDS = [(n, n, n // 2 + 1) for n in (21, 41, 61, 81, 101)]
PF_BY_GRID = {
    "undrained": (0.0784, 0.0905, 0.0877, 0.0917, 0.0902),
    "c_phi": (0.0181, 0.0193, 0.0199, 0.0201, 0.0203),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=50_000, help="the paper uses 50,000")
    samples = parser.parse_args().samples

    def run(name: str, changes: dict) -> sj.Result:
        return sj.run(sj.load(CONFIGS / f"{name}.toml", {"analysis.samples": samples} | changes))

    def once_compiled(name: str, changes: dict) -> sj.Result:
        run(name, changes | {"analysis.samples": min(samples, 2048)})
        return run(name, changes)

    exact = {"search.strategy": "entry_exit"}
    for number, name in ((3, "undrained"), (6, "c_phi")):
        print(f"\nTable {number}: {name}, {samples:,} samples; the paper's values in brackets")
        print("window  surfaces  mean F           Pf               time, speed-up")
        whole = once_compiled(name, exact)
        for k, window in enumerate([*range(1, 7), "all"]):
            improved = {"search.strategy": "improved_entry_exit", "search.window": window}
            r = whole if window == "all" else once_compiled(name, improved)
            seconds, hours = r.provenance.seconds, HOURS[name][k]
            print(
                f"{window:<6}  {r.trial_surfaces:<8}  {r.fs_mean:.4f} ({MEAN_F[name][k]:.4f})  "
                f"{r.pf:.4f} ({PF[name][k]:.4f})  {seconds:.1f} s ({hours} h), "
                f"{whole.provenance.seconds / seconds:.1f}x ({HOURS[name][-1] / hours:.1f}x)",
                flush=True,
            )
    print("\nTable 7: Pf by grid\ngrid            undrained        c_phi")
    for k, grid in enumerate(GRIDS):
        cells = [
            f"{run(name, exact | {'search.points': grid}).pf:.4f} ({PF_BY_GRID[name][k]:.4f})"
            for name in PF
        ]
        print(f"{grid!s:<15}", *cells, sep=" ", flush=True)


if __name__ == "__main__":
    main()
