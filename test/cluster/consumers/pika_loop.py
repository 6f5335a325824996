"""A pika consumer that knows nothing of Drover. It tells the test of each message, which may keep it waiting."""

import json
import os
import signal
from urllib.request import urlopen

import pika


def handle(channel, method, properties, body):
    for path in ("/start", "/done"):
        urlopen(json.loads(body)["url"] + path, body).read()
    channel.basic_ack(method.delivery_tag)


connection = pika.BlockingConnection(pika.URLParameters(os.environ["BROKER"] + "?heartbeat=0"))
channel = connection.channel()
signal.signal(signal.SIGTERM, lambda *_: connection.add_callback_threadsafe(channel.stop_consuming))
channel.basic_qos(prefetch_count=1)
channel.basic_consume(os.environ["QUEUE"], handle)
channel.start_consuming()
connection.close()
