"""The emulator as a controller's child. It reads the lab as JSON, and prints its addresses."""

import json
import sys
import threading

from hil.processes import tune_process

if __name__ == "__main__":
    tune_process()
    from hil.emulator.service import Emulator
    from hil.lab import Lab

    with Emulator(Lab.model_validate_json(sys.stdin.buffer.read())) as emulator:
        print(json.dumps({"uris": emulator.uris, "air": emulator.air_endpoint}), flush=True)
        threading.Event().wait()
