# Any image with Python 3.11, pip and useradd will do.
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS build
# uv's options that say where packages come from. They must lead to torch's CPU build.
ARG PACKAGE_SOURCE="--torch-backend cpu"
RUN pip install --no-cache-dir "uv>=0.10"
WORKDIR /source
COPY . .
# xgboost brings a GPU library with it, so its CPU build takes its place.
# hadolint ignore=SC2086
RUN uv venv /opt/fairpremium \
    && echo xgboost > excluded.txt \
    && uv pip install --python /opt/fairpremium --no-cache --compile-bytecode ${PACKAGE_SOURCE} \
        --constraint constraints.txt --excludes excluded.txt ".[postgres,onnx,names]" xgboost-cpu

FROM ${BASE_IMAGE}
COPY --from=build /opt/fairpremium /opt/fairpremium
ENV PATH=/opt/fairpremium/bin:$PATH
# A new named volume takes its owner from the directory that it is mounted on.
RUN useradd --uid 10001 --no-create-home fairpremium \
    && install -d -o 10001 /srv/ttp /srv/insurer /srv/users /srv/ttp-password /srv/insurer-password
USER 10001
EXPOSE 8443 8444 8445
ENTRYPOINT ["fairpremium"]
