"""Where the modules of earlier releases are now. Their old import paths keep working."""

NEW_NAMES = {
    "fairpremium.connection": "fairpremium.client.connection",
    "fairpremium.credentials": "fairpremium.launching.credentials",
    "fairpremium.frames": "fairpremium.inputs.frames",
    "fairpremium.guessing": "fairpremium.inspecting.roles",
    "fairpremium.hosting": "fairpremium.study.hosting",
    "fairpremium.inspection": "fairpremium.inspecting.columns",
    "fairpremium.interrupts": "fairpremium.launching.interrupts",
    "fairpremium.launcher": "fairpremium.launching.launcher",
    "fairpremium.notebook": "fairpremium.study.notebook",
    "fairpremium.planning": "fairpremium.randomizing.planning",
    "fairpremium.privatizing": "fairpremium.randomizing.privatizing",
    "fairpremium.specfile": "fairpremium.inputs.specfile",
    "fairpremium.starter_spec": "fairpremium.inspecting.starter_spec",
    "fairpremium.study_host": "fairpremium.study.host",
    "fairpremium.uploads": "fairpremium.inputs.uploads",
}
