"""The options that say where and how precisely the analyses compute."""

from typing import Annotated, TypedDict

from jaxeeg.options import Option


class Computing(TypedDict, total=False):
    device: Annotated[
        str | None,
        Option("cpu, gpu or tpu for all of that kind, or one device such as gpu:1.", "DEVICE"),
    ]
    precision: Annotated[str | None, Option("float64 (default) or float32.", "TYPE")]
