"""The live page, for the commands that offer it."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli.console import say, say_event

if TYPE_CHECKING:
    from testbed.campaign.plan.point import Point
    from testbed.report.live import LiveView

Live = Annotated[bool, typer.Option("--live", help="Serve a page on loopback that shows it go.")]
LivePort = Annotated[int, typer.Option(min=0, max=65535, help="Its port. 0 takes a free one.")]


def serve(
    stack: ExitStack, points: Sequence["Point"], port: int, seconds: float = 0
) -> "LiveView | None":
    """Until `stack` closes. A port that is taken does not stop the measurement."""
    from testbed.campaign.store.summary import expected, heading
    from testbed.report.live import LiveView

    on_radios = points[0].lab.kind != "ideal"
    view = LiveView(points[0].campaign.name, heading(expected(points)), port, on_radios, seconds)
    try:
        stack.enter_context(view)
    except OSError as error:
        say_event("warning", f"no live view on port {port}: {error.strerror}")
        return None
    say(f"Live view: {view.url}", aside=True)
    return view
