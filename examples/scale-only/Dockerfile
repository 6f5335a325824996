#   docker build -t REGISTRY/resizer:1 examples/scale-only
FROM docker.io/library/python:3-slim
RUN pip install --no-cache-dir pika
WORKDIR /app
COPY consume.py .
CMD ["python3", "-u", "consume.py"]
