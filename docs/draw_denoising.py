"""Draws docs/denoising.png: python docs/draw_denoising.py

The photograph is scikit-image's `camera`, by Lav Varshney (CC0). It is in none of the sets that the weights have met.
"""

from pathlib import Path

import numpy as np
import skimage
from matplotlib.figure import Figure

import pdegcnn
from pdegcnn.common.figures import save_figure

WEIGHTS, SIGMA = "restore/gaussian25", 25

clean = skimage.data.camera()[56:312, 144:400]
noisy = np.random.default_rng(0).normal(clean, SIGMA).round().clip(0, 255).astype(np.uint8)
images = {f"noisy, σ = {SIGMA}": noisy, WEIGHTS: pdegcnn.predict(WEIGHTS, noisy)}

figure = Figure((8.1, 2.95), layout="constrained")
for panel, (title, image) in zip(figure.subplots(1, 3), (images | {"clean": clean}).items(), strict=True):
    psnr = f": {skimage.metrics.peak_signal_noise_ratio(clean, image):.1f} dB" if title in images else ""
    panel.imshow(image, "gray", vmin=0, vmax=255, interpolation="nearest")
    panel.set_title(title + psnr, fontsize=10)
    panel.set_axis_off()
save_figure(figure, Path(__file__).with_name("denoising.png"), dpi=100)
