"""Where the modules of earlier releases are now. Their old import paths keep working."""

NEW_NAMES = {
    "shared.modelling.bands": "shared.design.bands",
    "shared.modelling.blocks": "shared.parallel.blocks",
    "shared.modelling.design": "shared.design.design",
    "shared.modelling.families": "shared.solver.families",
    "shared.modelling.heads": "shared.heads.heads",
    "shared.modelling.leverage": "shared.solver.leverage",
    "shared.modelling.matrix": "shared.design.matrix",
    "shared.modelling.mixture": "shared.solver.mixture",
    "shared.modelling.peers": "shared.parallel.peers",
    "shared.modelling.pricing": "shared.heads.pricing",
    "shared.modelling.scoring": "shared.solver.scoring",
    "shared.modelling.splitting": "shared.heads.splitting",
    "shared.modelling.training": "shared.heads.training",
}
