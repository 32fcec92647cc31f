"""One side draws a key and authenticates a message with it. The other fetches the key, and checks the message.

    python application.py send ALICE_CONFIG "a message" | python application.py receive BOB_CONFIG

Only the key's ID travels with the message.
"""

import hmac
import sys

import qdistill


def send(application: qdistill.Application, message: str) -> None:
    [key] = application.get(size=256, wait=60)
    print(key.id, hmac.digest(key.key, message.encode(), "sha256").hex(), message)


def receive(application: qdistill.Application) -> None:
    key_id, tag, message = input().split(" ", 2)
    # A key is served once, so a replayed message fails here.
    [key] = application.fetch(key_id)
    if not hmac.compare_digest(
        hmac.digest(key.key, message.encode(), "sha256"), bytes.fromhex(tag)
    ):
        sys.exit("the message was altered")
    print(message)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["send", config, message]:
            send(qdistill.Application(config), message)
        case ["receive", config]:
            receive(qdistill.Application(config))
        case _:
            sys.exit(__doc__)
