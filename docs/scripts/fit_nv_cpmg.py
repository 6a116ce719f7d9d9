"""Fit published CPMG scans of one NV centre with no guess, and predict a scan that was left out.

The data are those of "Deep learning enhanced noise spectroscopy of a spin qubit environment",
arXiv:2301.05079. They are under GPL-3.0, and are not part of qctrl:

    git clone https://github.com/trianam/noiseSpectroscopyNV
    git -C noiseSpectroscopyNV checkout 8fd086c
    python docs/scripts/fit_nv_cpmg.py noiseSpectroscopyNV
"""

import argparse
import re
import time
import warnings
from pathlib import Path

import numpy as np

import qctrl

FOLDER = "experimentalData/experimental_data_2021"
LEFT_OUT = 24


def load_scans(clone):
    """Return a scan for each file. Its rows are τ in µs, the coherence and its standard error."""
    scans = []
    for file in (clone / FOLDER).glob("ndata_*_N*.dat"):
        if found := re.search(r"_N(\d+)\.dat$", file.name):
            keys = {"sequence": "cpmg", "pulses": int(found[1]), "axis": "tau", "time_unit": "us"}
            scans.append(qctrl.load_scan(file, **keys))
    return sorted(scans, key=lambda scan: scan.pulses)


def chi2_per_point(fit, scans):
    """Return χ²/n of the fit's predictions for these scans."""
    residuals = [(scan.values - fit.predict(scan)) / scan.errors for scan in scans]
    return np.mean(np.concatenate(residuals) ** 2)


def report(title, scans):
    """Fit the scans, print the result under a title, and return the fit."""
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are printed below.
        fit = qctrl.fit(qctrl.Problem(units={"time": "us"}), scans, noise="auto")
    print(f"{title}, in µs and rad/µs ({time.perf_counter() - started:.0f} s)")
    for name, value in fit.values.items():
        print(f"  {name} = {value:.6g} ± {fit.errors[name]:.2g}")
    for text in fit.warnings:
        print(f"  warning: {text}")
    print(f"  χ²/n of the fitted scans: {chi2_per_point(fit, scans):.3f}")
    return fit


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("clone", type=Path, help="a clone of trianam/noiseSpectroscopyNV")
    parser.add_argument("--plot", type=Path, help="save the plot of the first fit to this file")
    arguments = parser.parse_args()
    try:
        scans = load_scans(arguments.clone)
    except qctrl.InputError as error:
        parser.error(str(error))
    left_out = [scan for scan in scans if scan.pulses == LEFT_OUT]
    others = [scan for scan in scans if scan.pulses != LEFT_OUT]
    if not left_out or not others:
        parser.error(f"{arguments.clone / FOLDER} must hold the scan of N = {LEFT_OUT} and others")

    fit = report(f"All {len(scans)} scans", scans)
    if arguments.plot:
        fit.plot().savefig(arguments.plot)
    fit = report(f"Without N = {LEFT_OUT}", others)
    print(f"  χ²/n of the prediction for N = {LEFT_OUT}: {chi2_per_point(fit, left_out):.3f}")


if __name__ == "__main__":
    main()
