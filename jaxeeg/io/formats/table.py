"""The table of file formats and their readers. A file that matches none is read as delimited text."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from jaxeeg.io.formats import ant, arrays, bci2000, edf, enobio, gdf, micromed, xdf
from jaxeeg.io.formats.mne_files import read_with_mne
from jaxeeg.io.formats.sidecar_files import find_sibling
from jaxeeg.io.formats.variables import HDF5_SUFFIXES
from jaxeeg.io.recording import Recording, Request

Reader = Callable[[Path, Request], Recording]


class Format(NamedTuple):
    read: Reader
    suffixes: str  # separated by spaces
    is_match: Callable[[Path], object] | None = None  # needed if other formats share a suffix


# The first matching format is used.
FORMATS = (
    Format(edf.read_edf, ".edf .bdf .rec"),
    Format(gdf.read_gdf, ".gdf"),
    Format(xdf.read_xdf, ".xdf .xdfz .xdf.gz"),
    Format(arrays.read_array_file, " ".join([".mat .npy .npz", *HDF5_SUFFIXES])),
    Format(micromed.read_micromed, ".trc"),
    Format(enobio.read_enobio, ".easy .easy.gz"),
    Format(ant.read_ant, ".cnt", ant.is_ant),
    Format(read_with_mne, ".data", lambda path: find_sibling(path, ".head")),  # Nicolet
    Format(read_with_mne, ".dat", lambda path: find_sibling(path, ".dap")),  # Curry
    Format(bci2000.read_bci2000, ".dat", bci2000.is_bci2000),
    Format(read_with_mne, ".vhdr .ahdr .set .fif .fif.gz .cnt .mff .mefd .nxe .cdt .nedf"),
    Format(read_with_mne, ".ns3 .lay .eeg .ds .sqd .con .dap .rs3"),
)


def find_format_reader(path: Path) -> Reader | None:
    for read, suffixes, is_match in FORMATS:
        has_suffix = path.name.lower().endswith(tuple(suffixes.split()))
        if has_suffix and (is_match is None or (path.is_file() and is_match(path))):
            return read
    return None
