import { authUrl } from "./config.js";

const { createAuthClient } = await import(`${authUrl}/static/auth-client.js`);
const auth = createAuthClient({ baseUrl: authUrl, apiOrigins: [location.origin] });
const $ = (id) => document.getElementById(id);

// ---- All that an app needs

auth.onChange((user, { reason }) => {
  $("signed-in").hidden = !user;
  $("signed-out").hidden = Boolean(user);
  $("who").textContent = user?.email;
  if (user) log("session", `Signed in as ${user.email}`);
  else log("session", reason === "refresh_token_missing" ? "Nobody is signed in" : `Signed out (${reason})`);
  if (user) callApi();
});

auth.restore().catch((error) => log("error", error.message));

async function callApi() {
  try {
    const response = await auth.fetch("/api/hello");
    const { message, token_id } = await response.json();
    log(response.ok ? "api" : "error", message, token_id);
  } catch (error) {
    log("error", error.message);
  }
}

$("signed-out").onsubmit = async (event) => {
  event.preventDefault();
  const { email, password, code } = Object.fromEntries(new FormData(event.target));
  $("problem").textContent = "";
  try {
    await auth[event.submitter.value]({ email, password }).catch((error) => {
      if (error.code !== "mfa_required" || !code) throw error;
      return auth.loginWithCode({ mfa_token: error.details.mfa_token, code });
    });
    event.target.reset();
    $("code").hidden = true;
  } catch (error) {
    if (error.code === "mfa_required") $("code").hidden = false;
    $("problem").textContent = error.message;
  }
};

$("call").onclick = callApi;
$("logout").onclick = auth.logout;
$("hosted").href = auth.loginUrl();
$("devices").href = auth.accountUrl;

// ---- Showing rotation, which a real app never needs to know about

setInterval(() => auth.user && $("repeat").checked && callApi(), 3000);

auth.onChange(async (user) => user && showToken(await auth.getAccessToken()));
auth.onRefresh(({ accessToken }) => log("rotated", "New refresh cookie and access token", showToken(accessToken)));

let token = { receivedAt: 0, lifetime: 1 };
setInterval(() => ($("life").value = 1 - (Date.now() - token.receivedAt) / token.lifetime), 100);

function showToken(accessToken) {
  const { jti, iat, exp } = JSON.parse(atob(accessToken.split(".")[1].replaceAll("-", "+").replaceAll("_", "/")));
  token = { receivedAt: Date.now(), lifetime: (exp - iat) * 1000 };
  $("token").textContent = jti.slice(0, 8);
  return jti;
}

function log(kind, text, tokenId = "") {
  const row = Object.assign(document.createElement("li"), { className: kind });
  const cells = { time: new Date().toLocaleTimeString(), b: kind, span: text, code: tokenId.slice(0, 8) };
  for (const [tag, textContent] of Object.entries(cells)) {
    row.append(Object.assign(document.createElement(tag), { textContent }));
  }
  $("log").prepend(row);
  $("log").children[14]?.remove();
}
