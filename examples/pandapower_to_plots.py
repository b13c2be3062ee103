"""From a pandapower network to plots of estimates and calibration.

    python examples/pandapower_to_plots.py [FOLDER]

It needs the `pandapower` and `plot` extras. For a study of your own, put your network in place of the
39-bus case, and your recording's DataFrame or files in place of the simulation.
"""

import sys
from pathlib import Path

import pandapower.networks
import pandas as pd

import gridhorizon

pd.options.display.float_format = "{:.4f}".format
folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)

# Three areas, with enough PMUs that each bus is seen by two.
system = gridhorizon.init(pandapower.networks.case39(), areas=3, redundant=True)
print(system, repr(gridhorizon.check(system)), sep="\n")

# Ten seconds as real PMUs give them: every instrument transformer and line is a little off.
# One voltage transformer is also set to the wrong ratio.
faulty = f"V{system.pmus[3].bus}"
day = gridhorizon.simulate(system, "field", frames=300, faults=[f"miswire:{faulty}=1.15"], scada=True)
recording, scans = day.recording_table(), day.scada_table()

result = gridhorizon.estimate(system, recording, scada=scans)
print(result)
print(result.voltage_table().tail(3).to_string(index=False))
print(result.event_table().head().to_string(index=False))

errors = gridhorizon.calibration_table(result)
print(f"{faulty} was made to read 15 % high. The worst errors found:")
print(errors[["element", "quantity", "error", "std", "unit", "finding"]].head().to_string(index=False))

least_squares = gridhorizon.estimate(system, recording, method="wls")
gridhorizon.plot({"hybrid": result, "wls": least_squares}, truth=day).savefig(folder / "estimates.png")
gridhorizon.plot_calibration(result).savefig(folder / "calibration.png")
gridhorizon.save_system(system, folder / "case39.toml")
print(f"The plots are in {folder.resolve()}, with the system file for the commands.")
