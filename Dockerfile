FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY app app
COPY migrations migrations
RUN python -m venv /opt/gbar \
    && /opt/gbar/bin/pip install --no-cache-dir --constraint constraints.txt ".[stats-files]"

FROM python:3.11-slim
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin gbar \
    && install --directory --owner gbar --mode 700 /data
COPY --from=build /opt/gbar /opt/gbar
ENV PATH=/opt/gbar/bin:$PATH \
    GBAR_DATABASE_URL=sqlite:////data/gbar.db
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
# http.client, unlike urllib, pays no heed to a proxy in the environment.
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s \
    CMD ["python", "-c", "import http.client as h, sys; c = h.HTTPConnection('127.0.0.1', 8000, timeout=8); c.request('GET', '/health/ready'); sys.exit(c.getresponse().status != 200)"]
CMD ["gbar", "serve", "--host", "0.0.0.0", "--port", "8000"]
