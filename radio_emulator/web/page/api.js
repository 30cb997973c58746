// The control API. The token comes after the # of the page's address.

function token() {
  return new URLSearchParams(location.hash.slice(1)).get("token");
}

/** The emulator has answered, and said no. */
export class Refusal extends Error {}

export class Silence extends Error {}

export function ask(name, query = {}) {
  return request("GET", `api/${name}?${new URLSearchParams(query)}`);
}

export function order(name) {
  return request("POST", `api/${name}`);
}

async function request(method, path) {
  const headers = token() ? { Authorization: `Bearer ${token()}` } : {};
  const response = await fetch(path, { method, headers }).catch(() => {
    throw new Silence();
  });
  if (response.status === 401) {
    throw new Refusal("Open the whole address that was printed, with its #token.");
  }
  const body = await response.json();
  if (!response.ok) throw new Refusal(body.error);
  return body;
}
