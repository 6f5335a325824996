"""A Celery app that knows nothing of Drover."""

import json
import os
from urllib.request import urlopen

from celery import Celery

app = Celery(broker=os.environ["BROKER"])
app.conf.update(task_default_queue=os.environ["QUEUE"], task_acks_late=True, worker_enable_remote_control=False)


@app.task(name="report")
def report(**call):
    for path in ("/start", "/done"):
        urlopen(call["url"] + path, json.dumps(call).encode()).read()
