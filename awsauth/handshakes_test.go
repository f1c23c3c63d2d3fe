package awsauth

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/url"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// The two logins below play RDS to a client, first on plain and then on secure, which is
// plain under TLS. If admit takes the token, they log the same user in to the real server.

var errHandshake = errors.New("the login has failed")

func postgresLogin(plain, secure net.Conn, addr dsn.Addr, admit func(user, token string) bool) (net.Conn, error) {
	first, _ := pgproto3.NewBackend(plain, plain).ReceiveStartupMessage()
	if _, ok := first.(*pgproto3.SSLRequest); !ok {
		return nil, errHandshake
	}
	_, _ = plain.Write([]byte("S")) // a failed write shows at the next read
	client := pgproto3.NewBackend(secure, secure)
	second, _ := client.ReceiveStartupMessage()
	startup, ok := second.(*pgproto3.StartupMessage)
	if !ok {
		return nil, errHandshake
	}
	user := startup.Parameters["user"]
	client.Send(&pgproto3.AuthenticationCleartextPassword{})
	_ = client.Flush()
	third, _ := client.Receive()
	if token, ok := third.(*pgproto3.PasswordMessage); !ok || !admit(user, token.Password) {
		client.Send(&pgproto3.ErrorResponse{Severity: "FATAL", Code: "28000", Message: `PAM authentication failed for user "` + user + `"`})
		return nil, errors.Join(errHandshake, client.Flush())
	}

	config, err := pgconn.ParseConfig("postgres://" + url.UserPassword(user, testdb.Password).String() + "@" + addr.String() + "/shop?sslmode=disable")
	if err != nil {
		return nil, err
	}
	server, err := takeOverLogin(config)
	if err != nil {
		return nil, err
	}
	client.Send(&pgproto3.AuthenticationOk{})
	for name, value := range server.ParameterStatuses {
		client.Send(&pgproto3.ParameterStatus{Name: name, Value: value})
	}
	client.Send(&pgproto3.BackendKeyData{ProcessID: server.PID, SecretKey: server.SecretKey})
	client.Send(&pgproto3.ReadyForQuery{TxStatus: 'I'})
	return server.Conn, client.Flush()
}

// takeOverLogin has pgx log in, and takes the socket from it.
func takeOverLogin(config *pgconn.Config) (*pgconn.HijackedConn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	conn, err := pgconn.ConnectConfig(ctx, config)
	if err != nil {
		return nil, err
	}
	// After a write that took over 15 ms, as on a busy machine, pgx leaves a read pending. That
	// would take the server's next answer, for which the client would then wait in vain.
	if err := conn.SyncConn(ctx); err != nil {
		return nil, err
	}
	return conn.Hijack()
}

// packets reads and writes MySQL's packets. After an error it reads empty ones.
type packets struct{ err error }

func (p *packets) read(from io.Reader) []byte {
	var header [4]byte
	if p.err == nil {
		_, p.err = io.ReadFull(from, header[:])
	}
	body := make([]byte, binary.LittleEndian.Uint32(header[:])&0xffffff)
	if p.err == nil {
		_, p.err = io.ReadFull(from, body)
	}
	return body
}

func (p *packets) write(to io.Writer, sequence uint32, body []byte) {
	if p.err == nil {
		_, p.err = to.Write(append(binary.LittleEndian.AppendUint32(nil, sequence<<24|uint32(len(body))), body...))
	}
}

func mysqlLogin(plain, secure net.Conn, addr dsn.Addr, admit func(user, token string) bool) (net.Conn, error) {
	const (
		sslFlag     = 0x08 // in the second byte of the capabilities
		afterName   = 15   // from the end of the server's version to that byte
		beforeUser  = 32   // the fixed part of the client's response
		switchToRDS = "\xfemysql_clear_password\x00"
	)
	server, err := net.Dial("tcp", addr.String())
	if err != nil {
		return nil, err
	}
	var p packets
	greeting := p.read(server)
	if p.err != nil {
		return server, p.err
	}
	greeting[bytes.IndexByte(greeting, 0)+afterName] |= sslFlag
	p.write(plain, 0, greeting)
	p.read(plain) // the request for TLS
	response := p.read(secure)
	p.write(secure, 3, []byte(switchToRDS))
	token := bytes.TrimSuffix(p.read(secure), []byte{0})
	if p.err != nil {
		return server, p.err
	}
	user, rest, _ := bytes.Cut(response[beforeUser:], []byte{0})
	if !admit(string(user), string(token)) {
		p.write(secure, 5, []byte("\xff\x15\x04#28000Access denied for user '"+string(user)+"'"))
		return server, errHandshake
	}

	// The server gets the same response, but without TLS and with an empty password.
	response[1] &^= sslFlag
	p.write(server, 1, slices.Concat(response[:beforeUser], user, []byte{0, 0}, rest[1+rest[0]:]))
	p.write(secure, 5, p.read(server))
	return server, p.err
}
