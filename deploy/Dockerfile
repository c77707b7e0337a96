# From the repository's root: docker build -f deploy/Dockerfile -t authapp .

FROM python:3.11-slim AS build
WORKDIR /source
COPY requirements.txt ./
RUN python -m venv /opt/authapp && /opt/authapp/bin/pip install --no-cache-dir -r requirements.txt
COPY . ./
RUN /opt/authapp/bin/pip install --no-cache-dir --no-deps .

FROM python:3.11-slim
RUN groupadd --gid 10001 authapp \
    && useradd --uid 10001 --gid authapp --home-dir /data --no-create-home --shell /usr/sbin/nologin authapp \
    && install -d -m 700 -o authapp -g authapp /data
COPY --from=build /opt/authapp /opt/authapp
ENV PATH=/opt/authapp/bin:$PATH DATA_DIR=/data HOST=0.0.0.0 PORT=8000
# By number, so that an orchestrator can tell that it is not root.
USER 10001:10001
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=10s --start-period=60s \
    CMD ["python", "-c", "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.environ['PORT'])); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["authapp"]
CMD ["serve"]
