// Verify an access token with jose alone, and print its claims. This cannot see a sign-out.
//
//     npm install jose
//     echo "$ACCESS_TOKEN" | node verify.mjs http://localhost:8000

import { text } from "node:stream/consumers";
import { createRemoteJWKSet, jwtVerify } from "jose";

const publicUrl = process.argv[2];
// A service makes this once: it keeps the keys, and fetches them again when it meets a new one.
const keys = createRemoteJWKSet(new URL(`${publicUrl}/.well-known/jwks.json`));

async function verify(token) {
  const { payload } = await jwtVerify(token, keys, {
    algorithms: ["EdDSA", "ES256", "RS256"],
    typ: "at+jwt",
    issuer: publicUrl,
    audience: publicUrl,
    clockTolerance: 30,
    requiredClaims: ["exp", "sub"],
  });
  return payload;
}

try {
  console.log(JSON.stringify(await verify((await text(process.stdin)).trim())));
} catch (error) {
  // A service answers 401 to a bad token, but 503 when it cannot get the keys, or its clients would sign out.
  const isBadToken = /^ERR_(JWT_|JWS_|JWKS_NO_MATCH|JWKS_MULTIPLE|JOSE_ALG|JOSE_NOT)/.test(error.code);
  console.error(`${isBadToken ? "Refused" : "Unavailable"}: ${error.message}`);
  process.exitCode = 1;
}
