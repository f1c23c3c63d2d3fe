//go:build !unix || aix

package wire

import "net"

func peek(net.Conn) Pending { return Nothing }
