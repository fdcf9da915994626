"""A whole lab's emulator, running in this process."""

import threading
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Self

import yaml

from hil.bench import as_real, with_uris
from hil.emulator.context import Context
from hil.emulator.iiod import IiodServer
from hil.emulator.scene import Listeners, Scene
from hil.emulator.warm_up import warm_up
from hil.emulator.world import World
from hil.errors import InputError, SetupError
from hil.lab import Lab
from hil.link.server import Server
from hil.link.wire import Done, Envelope


class Emulator:
    """Serves each radio on a loopback port: free ones, or counting up from `first_port`.

    `contexts` replaces the model of some radios, by name, with a real board's dump. Without
    `warm` it starts sooner, and its first capture takes seconds.
    """

    def __init__(
        self,
        lab: Lab,
        first_port: int = 0,
        contexts: Mapping[str, Context] | None = None,
        *,
        warm: bool = True,
    ) -> None:
        if lab.kind == "ideal":
            raise InputError(f"the lab {lab.name!r} has no radios to emulate")
        self.world = World(lab, contexts)
        self.uris: dict[str, str] = {}
        self._servers: dict[str, IiodServer] = {}
        self._first_port, self._warm = first_port, warm

    def __enter__(self) -> Self:
        if self._warm:
            warm_up()
        with ExitStack() as stack:
            for index, (name, board) in enumerate(self.world.boards.items()):
                port = self._first_port and self._first_port + index
                try:
                    server = stack.enter_context(IiodServer(self.world, board, port))
                except OSError as error:
                    raise SetupError(
                        f"{name}: cannot listen on port {port}: {error.strerror}"
                    ) from None
                threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
                stack.callback(server.shutdown)
                self.uris[name], self._servers[name] = server.uri, server
            air, stop = stack.enter_context(Server()), threading.Event()
            thread = threading.Thread(
                target=air.serve, args=(Scene | Listeners, self._obey, stop), daemon=True
            )
            thread.start()
            stack.callback(thread.join)
            stack.callback(stop.set)
            self.air_endpoint = air.endpoint
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def announcement(self) -> str:
        """A line for each radio: NAME MODEL URI."""
        radios = self.world.lab.radios
        return "\n".join(f"{name} {radios[name].model} {uri}" for name, uri in self.uris.items())

    def lab_file(self) -> str:
        """The YAML of a lab that takes these radios, and their room, for real ones."""
        lab = as_real(with_uris(self.world.lab, self.uris))
        content = lab.model_dump(mode="json", exclude_defaults=True, exclude={"emulation"})
        return yaml.safe_dump(content, sort_keys=False, allow_unicode=True)

    def drop_link(self, radio: str, held_s: float) -> None:
        """Break every connection to a radio. It goes on holding their buffers for `held_s`."""
        self._servers[radio].drop_link(held_s)

    def _obey(self, order: Scene | Listeners) -> Envelope:
        if isinstance(order, Scene):
            self.world.set_scene(order)
        else:
            self.world.expect_listeners(order.radios)
        return Envelope(Done())
