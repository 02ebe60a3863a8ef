// Azurite has no rule for a batch that carries a SAS token, and Arrow deletes a folder with one.
const blob = `${process.env.AZURITE_HOME}/dist/src/blob`;
const operations = require(`${blob}/generated/artifacts/operation`).default;
const rules = require(`${blob}/authentication/OperationAccountSASPermission`).default;
rules.set(operations.Container_SubmitBatch, rules.get(operations.Blob_Delete));

// Now and then Arrow misses the end of a reply, and retries only once the connection has closed.
const { ServerResponse } = require("http");
const { writeHead } = ServerResponse.prototype;
ServerResponse.prototype.writeHead = function (...parts) {
  this.shouldKeepAlive = false;
  return writeHead.apply(this, parts);
};
