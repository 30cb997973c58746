// The client of the control API. The token comes after the # of the page's address.

function token() {
  return new URLSearchParams(location.hash.slice(1)).get("token");
}

/** The emulator refused a request. */
export class ApiError extends Error {}

/** The emulator did not answer. */
export class ConnectionError extends Error {}

export function get(name, query = {}) {
  return request("GET", `api/${name}?${new URLSearchParams(query)}`);
}

export function post(name) {
  return request("POST", `api/${name}`);
}

async function request(method, path) {
  const headers = token() ? { Authorization: `Bearer ${token()}` } : {};
  const response = await fetch(path, { method, headers }).catch(() => {
    throw new ConnectionError();
  });
  if (response.status === 401) {
    throw new ApiError("Open the whole address that was printed, with its #token.");
  }
  const body = await response.json();
  if (!response.ok) throw new ApiError(body.error);
  return body;
}
