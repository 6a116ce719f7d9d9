"""One spectrum and one waveform, as scripts and instruments save them.

The spectrum is a one-sided 0.4 (rad/µs)²/MHz up to 1 MHz. The waveform is t/(4 µs) up to 4 µs.
"""

import math

import numpy as np

from tests.store.formats.test_pulse_layouts import mat, npz


def table(header, *columns, form="{},{}", footer=""):
    rows = zip(*(np.asarray(c).tolist() for c in np.broadcast_arrays(*columns)), strict=True)
    return header + "\n" + "".join(form.format(*row) + "\n" for row in rows) + footer


F = np.array([0, 0.5, 1])
TAU = math.tau
SPECTRA = {
    "MHz": table("Frequency (MHz),PSD one-sided ((rad/us)^2/MHz)", F, 0.4),
    "Hz": table("Frequency (Hz),PSD ((rad/us)^2/Hz)", F * 1e6, 4e-7),
    "kHz": table("f [kHz];S [(rad/µs)²/kHz]", F * 1e3, 4e-4, form="{};{}").replace(".", ","),
    "β in hertz": table("# freq (Hz) PSD (Hz^2/Hz)", F * 1e6, 4e5 / TAU**2, form="{} {}"),
    "a row of units": table("f,S\nkHz,kHz^2/Hz", F * 1e3, 0.4 / TAU**2),
    "amplitude": table("Frequency (MHz),ASD (rad/us/sqrt(MHz))", F, 0.4**0.5),
    "amplitude in hertz": table("f/Hz,noise (Hz/√Hz)", F * 1e6, 4e5**0.5 / TAU),
    "amplitude by its name": table("f (MHz),ASD", F, 0.4**0.5),
    "two-sided": table("f (MHz),two-sided PSD ((rad/us)^2/MHz)", F, 0.2),
    "angular": table("omega (rad/s),S (rad^2/s)", F * TAU * 1e6, 2e5),
    "errors": table("f_MHz,S,error", F, 0.4, 0.05, form="{},{},{}"),
    "two rows": table("f_MHz,S,error", F[::2], 0.4, 0.05, form="{},{},{}"),
    "falling": table("f_MHz,S", F[::-1], 0.4),
    "axis last": table("S,f_MHz", 0.4, F),
    "pandas": table(",f_MHz,S", range(3), F, 0.4, form="{},{},{}"),
    "R&S": table(
        "Type;FSV;\nTime;12:30:01;\nStart;0;Hz\nx-Unit;MHz;\nValues;3;", F, 0.4, form="{};{};"
    ),
    "npz": npz(S=np.full(3, 0.4), f_MHz=F),
    "mat": mat(S=np.full(3, 0.4), f_MHz=F, averages=100),
}
DECIBELS = {
    "positive": table("Frequency (MHz),Level (dB)", F, 10),
    "R&S": table("Type;FSW;\nx-Unit;Hz;\ny-Unit;dBm;\nValues;3;", F * 1e6, 10, form="{};{};"),
    "Keysight X-series": table(
        "Trace\nNumber of Points,3\nRBW,10\nX Axis Units,Hz\nY Axis Units,dBm\nDATA", F * 1e6, 10
    ),
    "Keysight FieldFox": table(
        "! FILETYPE CSV\n! DATA Freq,SA Clear-Write\n! FREQ UNIT Hz\n! DATA UNIT dBm\nBEGIN",
        F * 1e6,
        10,
        footer="END\n",
    ),
}

T = np.arange(5.0)
RAMP = T / 4
SIDE = ["Record Length,5,Points", "Sample Interval,1e-6,s", "Horizontal Units,s,", ",,", ",,"]
WAVEFORMS = {
    "ns": table("t (ns),signal", T * 1e3, RAMP),
    "commented": table("# time_ms field", T / 1e3, RAMP, form="{} {}"),
    "empty units and remarks": table("t (ns),f,note\n-,-,-", T * 1e3, RAMP, form="{},{},fine"),
    "an empty channel": table("t (ns),CH1,CH2", T * 1e3, RAMP, form="{},{},"),
    "one sample short": table("t (us),signal", T[:-1], RAMP[:-1]),
    "Tektronix TDS": table("", SIDE, T / 1e6, RAMP, form="{},{},{},"),
    "Tektronix MSO": table(
        "Model,MSO54\nHorizontal Units,S\nSample Interval,1e-6\nVertical Units,V\n,\nTIME,CH1",
        T / 1e6,
        RAMP,
    ),
    "Keysight InfiniiVision": table("x-axis,1\nsecond,Volt", T / 1e6, RAMP, form="{:+E},{:+E}"),
    "Keysight Infiniium": table(
        "Points:,5\nXInc:,1e-6\nX Units:,second\nY Units:,Volt\nData:", T / 1e6, RAMP
    ),
    "Rigol": table(
        "X,CH1,Start,Increment,\nSequence,Volt,-1e-6,1e-6,", range(6), np.arange(-1, 5) / 4
    ),
    "Rigol, in µs": table(
        "X,CH1,Start,Increment,\nSequence,Volt,0,0.5,", range(9), np.arange(9) / 8
    ),
    "Rigol, values alone": table("CH1(V),t0 = 0s, tInc = 1e-06s,", RAMP, form="{},,"),
    "LeCroy": table(
        "LECROYWR204M,51184,Waveform\nSegments,1,SegmentSize,5\n"
        "Segment,TrigTime,TimeSinceSegment1\n#1,22-Jan-2015 11:35:11,0\nTime,Ampl",
        T / 1e6,
        RAMP,
    ),
    "R&S": table("in s,C1 in V", T / 1e6, RAMP),
    "PicoScope": table("Time,Channel A\n(ms),(V)\n", T / 1e3, RAMP),
    "npz": npz(f=RAMP, t=T),
}
CHANNELS = {
    "Keysight": table("x-axis,1,2\nsecond,Volt,Volt", T / 1e6, 1, RAMP, form="{},{},{}"),
    "Rigol": table(
        "X,CH1,CH2,Start,Increment\nSequence,Volt,Volt,0,1e-6", range(5), 1, RAMP, form="{},{},{}"
    ),
    "Tektronix": table("", SIDE, T / 1e6, RAMP, form="{0},{1},1,,{0},{1},{2},"),
}

QUDI_HEADER = """#Saved Data from the class pulsed_measurement_logic on 01.02.2024 at 10h11m12s.
#
#Parameters:
#===========
#
#Approx. measurement time (s): 9.05e+01
#alternating: {}
#analysis parameters: {{'signal_start': 1.38e-08, 'method': 'mean_norm'}}
#
#Data:
#=====
#Controlled variable(s)\t{}"""
DECAY = np.exp(-T / 3)
SCANS = {
    "qudi": table(
        QUDI_HEADER.format(False, "Signal\tError"), T / 1e6, DECAY, 0.05, form="{}\t{}\t{}"
    ),
    "qudi, alternating": table(
        QUDI_HEADER.format(True, "Signal\tSignal2\tError\tError2"),
        *(T / 1e6, 1 + DECAY / 2, 1 - DECAY / 2, 0.03, 0.04),
        form="{}\t{}\t{}\t{}\t{}",
    ),
    "qudi-core": table(
        "# [General]\n# delimiter='\\t'\n# column_headers='Tau (s);;Signal;;Error'\n#\n"
        "# [Metadata]\n# alternating=False\n# generation parameters={'rabi_period': 1e-07}\n"
        "# generation method parameters={'xy8_order': 2}\n#\n# ---- END HEADER ----",
        *(T / 1e6, DECAY, 0.05),
        form="{}\t{}\t{}",
    ),
    "rows": "\n".join(" ".join(map(str, row)) for row in (T, DECAY, [0.05] * 5)),
    "columns": table("tau (ns),coherence,std", T * 1e3, DECAY, 0.05, form="{},{},{}"),
}
