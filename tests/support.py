"""Signals and files for tests, and textbook recursions to compare with."""

import struct

import edfio
import mne
import numpy as np
import scipy.io
from scipy import signal as dsp


def ar_signal(length=400, seed=0, channels=()):
    noise = np.random.default_rng(seed).standard_normal((*channels, length))
    return dsp.lfilter([1, 0.3], [1, -1.2, 0.7], noise)


def eeg(seconds=30, fs=200, seed=0, alpha=20.0):
    """In µV. The same seed gives the same band-limited signal at any rate."""
    rng = np.random.default_rng(seed)
    freqs = np.arange(1, 45 * seconds) / seconds
    level = (
        60 / np.maximum(freqs, 1) * (freqs > 0.4)
        + alpha**2 * np.exp(-(((freqs - 10) / 0.7) ** 2)) / 1.24
    )
    lines = np.sqrt(2 * level / seconds) * np.exp(2j * np.pi * rng.random(len(freqs)))
    length = round(seconds * fs)
    return np.fft.irfft(np.r_[0, lines][: length // 2], length) * length / 2


def raw_of(signals, fs, names=None):
    signals = np.atleast_2d(signals)
    info = mne.create_info(names or [f"C{n + 1}" for n in range(len(signals))], fs, "eeg")
    return mne.io.RawArray(signals * 1e-6, info, verbose="error")


def write_csv(path, signals, fs, names=("C3", "C4", "O1", "O2")):
    signals = np.atleast_2d(signals)
    table = np.c_[np.arange(signals.shape[1]) / fs, signals.T]
    np.savetxt(
        path, table, "%.6f", ",", header=",".join(["time", *names[: len(signals)]]), comments=""
    )
    return path


def write_edf(path, channels, annotations=None, **header):
    """`channels` maps a label to (values, rate, unit)."""
    signals = [
        edfio.EdfSignal(values, rate, label=label, physical_dimension=unit)
        for label, (values, rate, unit) in channels.items()
    ]
    marks = annotations and [edfio.EdfAnnotation(*mark) for mark in annotations]
    edfio.Edf(signals, annotations=marks, **header).write(path)
    return path


def textbook_kalman(signal, order, noise, observation_noise=1.0, start=1.0):
    """Filtered and RTS-smoothed coefficients and one-step errors, with inverses and all."""
    p, q = order
    theta, covariance = np.zeros(p + q), start * np.eye(p + q)
    samples, errors, filtered, covariances = [0.0] * p, [0.0] * q, [], []
    for sample in signal:
        phi = np.r_[samples[::-1][:p], errors[::-1][:q]]
        covariance = covariance + noise
        gain = covariance @ phi / (phi @ covariance @ phi + observation_noise)
        errors.append(sample - phi @ theta)
        samples.append(sample)
        theta = theta + gain * errors[-1]
        covariance = (np.eye(p + q) - np.outer(gain, phi)) @ covariance
        filtered.append(theta)
        covariances.append(covariance)
    smoothed = [filtered[-1]]
    for theta, covariance in zip(filtered[-2::-1], covariances[-2::-1], strict=True):
        smoothed.append(
            theta + covariance @ np.linalg.inv(covariance + noise) @ (smoothed[-1] - theta)
        )
    return np.array(filtered), np.array(smoothed[::-1]), np.array(errors[q:])


SIGNAL = eeg(40, 200)
BANDS = ["delta", "theta", "alpha", "beta", "gamma"]


def write_xdf(path, *streams):
    """Each stream is (name, type, nominal rate, stamps, rows, channels as (label, type, unit))."""

    def chunk(tag, content):
        return b"\x04" + struct.pack("<IH", len(content) + 2, tag) + content

    content = b"XDF:" + chunk(1, b"<info><version>1.0</version></info>")
    for number, (name, kind, rate, stamps, rows, channels) in enumerate(streams):
        text, own = isinstance(rows[0][0], str), struct.pack("<I", number)
        described = "".join(
            "<channel><label>{}</label><type>{}</type><unit>{}</unit></channel>".format(*each)
            for each in channels
        )
        header = (
            f"<info><name>{name}</name><type>{kind}</type><channel_count>{len(rows[0])}</channel_count>"
            f"<nominal_srate>{rate}</nominal_srate><channel_format>{'string' if text else 'double64'}</channel_format>"
            f"<desc><channels>{described}</channels></desc></info>"
        )
        samples = b"".join(
            b"\x08"
            + struct.pack("<d", stamp)
            + (
                b"\x01%c%s" % (len(row[0]), row[0].encode())
                if text
                else np.asarray(row, "<f8").tobytes()
            )
            for stamp, row in zip(stamps, rows, strict=True)
        )
        content += chunk(2, own + header.encode()) + chunk(
            3, own + b"\x04" + struct.pack("<I", len(stamps)) + samples
        )
        content += chunk(4, own + struct.pack("<dd", stamps[0], 0))
    path.write_bytes(content)
    return path


def write_eeglab(path, data, fs, events=(), tmin=0.0):
    """`data` is (channels, time) or (channels, time, trials). Events are (type, latency, duration, epoch)."""
    trials = data.shape[2] if data.ndim == 3 else 1
    fields = [(name, object) for name in ("type", "latency", "duration", "epoch")]
    by_trial = [(kind, 0.0, number + 1.0) for number, (kind, *_) in enumerate(events)] * (
        trials > 1
    )
    content = {
        "data": data,
        "srate": float(fs),
        "nbchan": len(data),
        "pnts": data.shape[1],
        "trials": trials,
        "xmin": tmin,
        "xmax": tmin + (data.shape[1] - 1) / fs,
        "chanlocs": np.array([(f"C{n + 3}",) for n in range(len(data))], [("labels", object)]),
        "event": np.array(list(events), fields),
        "epoch": np.array(
            by_trial, [(name, object) for name in ("eventtype", "eventlatency", "event")]
        ),
    }
    scipy.io.savemat(path, {"EEG": content}, appendmat=False)
    return path
