"""Appended to the remember() of docs/stampedes.md.

Makes the concurrent calls that CALLS describes, and prints each one's result or error. A computation prints
"computing" and then takes its result from the input, so the test decides how long it lasts.
"""

import json
import os
import sys
import threading

options = json.loads(os.environ["CALLS"])
key, callers = options.pop("key"), options.pop("callers")


def say(text):
    os.write(sys.stdout.fileno(), f"{text}\n".encode())


def compute():
    say("computing")
    if (value := input()) == "fail":
        raise RuntimeError("the computation failed")
    return value


def call():
    try:
        say(remember(key, compute, **options))  # noqa: F821
    except Exception as error:
        say(error)


for _ in range(callers):
    threading.Thread(target=call).start()
