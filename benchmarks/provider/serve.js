// A real OpenID Connect provider on loopback. Its one argument is JSON: { port, keys, people }.
// Each person can sign in by the device flow, and is also a client that gets tokens at once with the secret "secret".
import Provider from "oidc-provider";

const { port, keys, people } = JSON.parse(process.argv[2]);
const common = { redirect_uris: [], response_types: [] };
const commandLine = {
  ...common,
  client_id: "command-line",
  token_endpoint_auth_method: "none",
  grant_types: ["urn:ietf:params:oauth:grant-type:device_code", "refresh_token"],
};
const machines = Object.keys(people).map((name) => ({
  ...common,
  client_id: name,
  client_secret: "secret",
  grant_types: ["client_credentials"],
}));

// A resource such as https://insurer.example?seconds=2 gives the audience and the token's lifetime.
function resourceServer(context, resource) {
  const url = new URL(resource);
  const accessTokenTTL = Number(url.searchParams.get("seconds") ?? 3600);
  return { scope: "api", audience: url.origin, accessTokenFormat: "jwt", accessTokenTTL };
}

const provider = new Provider(`http://127.0.0.1:${port}`, {
  clients: [commandLine, ...machines],
  jwks: { keys },
  cookies: { keys: ["for tests alone"] },
  extraTokenClaims: (context, token) => people[token.accountId ?? token.clientId],
  features: {
    clientCredentials: { enabled: true },
    deviceFlow: { enabled: true },
    revocation: { enabled: true },
    resourceIndicators: { enabled: true, getResourceServerInfo: resourceServer, useGrantedResource: () => true },
  },
});

let fetches = 0;
provider.use(async (context, next) => {
  if (context.path === "/fetches") {
    context.body = { fetches };
    return;
  }
  if (context.path === "/jwks" || context.path.startsWith("/.well-known")) fetches += 1;
  await next();
});
provider.listen(port, "127.0.0.1");

// It ends with whoever started it.
process.stdin.on("end", () => process.exit()).resume();
