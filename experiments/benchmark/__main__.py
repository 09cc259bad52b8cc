"""Run the benchmark on JAX's default device. A peer that is not installed is passed over."""

import argparse
import json
import platform
from pathlib import Path

import jax

from experiments.benchmark import (
    aperiodic,
    chains,
    commands,
    comparison,
    connectivity,
    device,
    engine,
    fitting,
    live,
)
from jaxeeg.core.threads import count_cores

PARTS = {
    "smoother": engine.smoother_rows,
    "dynamax": engine.dynamax_rows,
    "models": engine.model_rows,
    "var": engine.var_rows,
    "nonlinear": fitting.nonlinear_rows,
    "em": fitting.em_rows,
    "first-fit": fitting.first_fit_rows,
    "draws": fitting.draw_rows,
    "connectivity": connectivity.rows,
    "aperiodic": aperiodic.rows,
    "compare": comparison.rows,
    "gradient-memory": engine.memory_rows,
    "padasip": engine.padasip_rows,
    "tuning": engine.tuning_rows,
    "sweep": engine.sweep_rows,
    "chains": chains.chain_rows,
    "device": device.device_rows,
    "commands": commands.peer_rows,
    "night": commands.night_rows,
    "detectors": commands.detector_rows,
    "text": commands.text_rows,
    "live": live.block_rows,
    "live-phase": live.phase_rows,
    "live-memory": live.memory_rows,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; default: all")
    parser.add_argument("--out", type=Path, default=Path("results/benchmark"), metavar="FOLDER")
    parser.add_argument("--quick", action="store_true", help="smaller sizes")
    flags = parser.parse_args()
    if unknown := set(flags.parts) - set(PARTS):
        parser.error(f"no part {unknown.pop()}")
    jax.config.update("jax_enable_x64", True)
    setup = {
        "jax": jax.__version__,
        "python": platform.python_version(),
        "device": jax.devices()[0].device_kind,
        "cores": count_cores(),
    }
    print(
        setup, "\n| task | against | unit | jaxeeg | the other | ratio |\n|---|---|---|--:|--:|--:|"
    )
    rows = []
    for name in flags.parts or PARTS:
        try:
            for row in PARTS[name](flags.quick):
                rows.append(row)
                print(
                    "| {task} | {peer} | {unit} | {jaxeeg:,.4g} | {theirs:,.4g} | {ratio:.3g} |".format(
                        **row
                    ),
                    flush=True,
                )
        except ImportError as error:
            print(f"{name} is passed over: {error}")
    flags.out.mkdir(parents=True, exist_ok=True)
    (flags.out / "results.json").write_text(json.dumps(setup | {"rows": rows}, indent=1) + "\n")


if __name__ == "__main__":
    main()
