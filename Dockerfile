FROM python:3.11-slim AS build
RUN pip install --no-cache-dir "uv>=0.9"
WORKDIR /source
COPY . .
RUN uv venv /opt/fairpremium \
    && uv pip install --python /opt/fairpremium --no-cache --compile-bytecode --torch-backend cpu \
        --constraint constraints.txt ".[postgres,onnx]"

FROM python:3.11-slim
COPY --from=build /opt/fairpremium /opt/fairpremium
ENV PATH=/opt/fairpremium/bin:$PATH
# A new named volume takes its owner from the directory that it is mounted on.
RUN useradd --uid 10001 --no-create-home fairpremium \
    && install -d -o 10001 /srv/ttp /srv/insurer /srv/users /srv/ttp-password /srv/insurer-password
USER 10001
EXPOSE 8443 8444
ENTRYPOINT ["fairpremium"]
