"""An ordinary pika consumer, which knows nothing of Drover."""

import os
import signal
from typing import Any

import pika

connection = pika.BlockingConnection(pika.URLParameters(os.environ["AMQP_URL"]))
channel = connection.channel()


def handle(channel: Any, method: Any, properties: Any, body: bytes) -> None:
    connection.sleep(1)
    print("Resized", body.decode())
    channel.basic_ack(method.delivery_tag)


# Kubernetes picks which pod goes, so each finishes its message before it leaves.
signal.signal(signal.SIGTERM, lambda *_: connection.add_callback_threadsafe(channel.stop_consuming))

channel.basic_qos(prefetch_count=1)
channel.basic_consume("pictures", handle)
channel.start_consuming()
connection.close()
