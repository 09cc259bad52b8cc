"""The commands in the order of `--help`: one for each analysis, and the utility commands."""

from pathlib import Path
from typing import Annotated

from jaxeeg.analysis.comparison.options import CompareKeywords
from jaxeeg.analysis.table import ANALYSES, RECORDING, Analysis, Argument
from jaxeeg.cli.commands import demo, examples, info, review, score, stream, study, train
from jaxeeg.cli.flags import Command, CommandFunction, Job, Output, declare_argument
from jaxeeg.cli.job import run_job
from jaxeeg.io.options import InfoKeywords, Reading
from jaxeeg.runtime.options import Computing
from jaxeeg.streaming.options import StreamOptions

_CUSTOM_COMMANDS = {
    "train": Command(train.train, (Computing,)),
    "score": Command(score.score, ()),
}


def _create_command(analysis: Analysis) -> Command:
    extra_option_types: tuple[type, ...]
    if analysis.argument:
        function, extra_option_types = (
            _create_command_function(analysis.argument, analysis),
            (Computing,),
        )
    else:
        function, extra_option_types, _ = _CUSTOM_COMMANDS[analysis.command]
    function.__name__, function.__doc__ = analysis.command, analysis.summary
    return Command(
        function, (Output, *analysis.options, *extra_option_types), analysis.argument is RECORDING
    )


def _create_command_function(source: Argument, analysis: Analysis) -> CommandFunction:
    """Return a command function that runs `analysis` on the file or files that `source` describes."""

    def run_analysis(file: Path | list[Path], job: Job) -> None:
        run_job(job, analysis.resolve(), file)

    file_type = list[Path] if source.several else Path
    run_analysis.__annotations__["file"] = Annotated[
        file_type, declare_argument(source.text, source.metavar)
    ]
    return run_analysis


COMMANDS = (
    Command(demo.demo, (Output, Computing)),
    Command(examples.examples, (Output,)),
    Command(info.info, (InfoKeywords,)),
    *map(_create_command, ANALYSES),
    Command(review.review, (Output,)),
    Command(study.compare, (Output, CompareKeywords)),
    Command(study.figures, (Output, study.FigureOptions)),
    Command(stream.stream, (Output, StreamOptions, Reading, Computing)),
)
