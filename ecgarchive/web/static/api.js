// Requests, and the token that they carry. It never enters an address.

import { byId } from "./page.js";

const KEY = "ecgarchive-token";
let signingIn = null;

export async function request(name, parameters = {}) {
  const given = Object.entries(parameters).filter(([, value]) => (value ?? "") !== "");
  for (;;) {
    if (!sessionStorage.getItem(KEY)) await signIn();
    const token = sessionStorage.getItem(KEY);
    const response = await send(`${name}?${new URLSearchParams(given)}`, token);
    if (response.ok) return response;
    if (response.status !== 401) {
      const failure = await response.json().catch(() => ({}));
      throw new Error(failure.message ?? `The server failed, with status ${response.status}.`);
    }
    if (sessionStorage.getItem(KEY) === token) sessionStorage.removeItem(KEY);
  }
}

export async function get(name, parameters) {
  return (await request(name, parameters)).json();
}

async function send(address, token) {
  try {
    return await fetch(`api/${address}`, { headers: { Authorization: `Bearer ${token}` } });
  } catch {
    throw new Error("The server does not answer. Is ecgarchive serve still running?");
  }
}

function signIn() {
  signingIn ??= new Promise((resolve) => {
    const dialog = byId("sign-in");
    dialog.onclose = () => signingIn && dialog.showModal();
    dialog.showModal();
    byId("token-form").onsubmit = async (event) => {
      event.preventDefault();
      const token = byId("token").value.trim();
      try {
        if (!/^[!-~]+$/.test(token) || !(await send("status", token)).ok) throw new Error("That is not the token.");
      } catch (error) {
        byId("token-error").textContent = error.message;
        return;
      }
      sessionStorage.setItem(KEY, token);
      byId("token").value = byId("token-error").textContent = "";
      signingIn = null;
      dialog.close();
      resolve();
    };
  });
  return signingIn;
}
