"""Draw feeder.png, the picture of the README: ``python docs/images/draw_feeder.py``."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandapower.networks as pn
from PIL import Image

from pp_reduce import VoltageClusterReduction
from pp_reduce.plotting import plot_network

BOUND_PU = 0.005

result = VoltageClusterReduction(BOUND_PU).apply(pn.mv_oberrhein())
figure, axes = plt.subplots(1, 2, figsize=(9, 4.3), dpi=130, layout="constrained")
full, reduced = plot_network(result, axes)
full.set_title(f"mv_oberrhein: {len(result.bus_map)} buses")
reduced.set_title(f"{len(result.net.bus)} buses, every voltage within {BOUND_PU} pu")
figure.canvas.draw()
picture = Image.frombytes("RGBA", figure.canvas.get_width_height(), bytes(figure.canvas.buffer_rgba()))
picture.convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE).save(
    Path(__file__).with_name("feeder.png"), optimize=True
)
